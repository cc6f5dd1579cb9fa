"""Real Lightning and real skorch."""

import pickle

import lightning
import numpy as np
import pytest
import skorch
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch.utils.data import DataLoader

from tests.helpers import assert_close, data, sklearn_logistic
from torch_optten import OptimalTensorOptimizer

pytestmark = [pytest.mark.xdist_group("frameworks"), pytest.mark.filterwarnings("ignore:::lightning")]

X, labels = data(classes=3)
REFERENCE = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X.numpy(), labels.numpy())


class Module(lightning.LightningModule):
    def __init__(self, skip=False):
        super().__init__()
        torch.manual_seed(0)
        self.linear, self.skip = torch.nn.Linear(5, 3), skip

    def training_step(self, batch, _):
        if self.skip and self.current_epoch == 1:
            return None
        loss = F.cross_entropy(self.linear(batch[0]), batch[1]) + self.linear.weight.square().sum() / 400
        self.log("loss", loss, on_epoch=True, batch_size=200)
        return loss

    def configure_optimizers(self):
        return OptimalTensorOptimizer(self.parameters(), max_iter=2)


def train(module, epochs, folder, checkpoint=None, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", default_root_dir=folder, **quiet, **options)
    trainer.fit(module, DataLoader([(X, labels)], batch_size=None), ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize(("skip", "options"), [(False, {}), (True, {}), (False, {"precision": "64-true"})])
def test_lightning_trains_and_logs(tmp_path, skip, options):
    module = Module(skip)
    trainer = train(module, 6, tmp_path, **options)
    (opt,) = trainer.optimizers
    assert opt.converged and opt.last.engine == "linear" and opt.last.restarts == 0
    assert_close(module.linear.weight, torch.from_numpy(REFERENCE.coef_))
    assert trainer.callback_metrics["loss"].item() == pytest.approx(opt.last.loss)


def test_lightning_resumes_from_a_checkpoint(tmp_path):
    whole, resumed = Module(), Module()
    expected = train(whole, 2, tmp_path).optimizers[0].last
    train(Module(), 1, tmp_path).save_checkpoint(tmp_path / "half.ckpt")
    assert train(resumed, 2, tmp_path, tmp_path / "half.ckpt").optimizers[0].last == expected
    assert torch.equal(resumed.linear.weight, whole.linear.weight)


def test_lightnings_accumulated_batches_are_not_dropped_in_silence():
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(max_epochs=1, accumulate_grad_batches=2, accelerator="cpu", **quiet)
    with pytest.raises(UserWarning, match="accumulated before step"):  # every warning of ours is an error here
        trainer.fit(Module(), DataLoader(list(zip(X.split(100), labels.split(100), strict=True)), batch_size=None))


def test_skorch_trains_and_pickles():
    net = skorch.NeuralNetClassifier(
        torch.nn.Linear(5, 3),
        criterion=torch.nn.CrossEntropyLoss,
        optimizer=OptimalTensorOptimizer,
        batch_size=-1,
        max_epochs=2,
        train_split=None,
        verbose=0,
    ).fit(X.numpy(), labels.numpy())
    assert net.optimizer_.converged and net.optimizer_.last.engine == "linear"
    reference = sklearn_logistic(np.inf, tol=1e-12).fit(X.numpy(), labels.numpy())
    twin = pickle.loads(pickle.dumps(net)).partial_fit(X.numpy(), labels.numpy())
    np.testing.assert_allclose(twin.predict_proba(X.numpy()), reference.predict_proba(X.numpy()), atol=1e-6)
