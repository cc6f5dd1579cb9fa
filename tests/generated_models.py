"""Random chains of affine operations under random convex losses, each seeded."""

# ruff: noqa: B008  (default arguments hold the constants that are drawn once)
import random

import torch
import torch.nn.functional as F


def _matrix(z):
    return z.reshape(-1, z.shape[-1]) if z.dim() > 1 else z.reshape(-1, 1)


def _image(z):
    return _matrix(z)[None, None]


def _sparse(rows, columns):
    return (torch.randn(rows, columns) * (torch.rand(rows, columns) < 0.5)).to_sparse()


def _assigned(z, mask):
    out = torch.ones(z.shape[0] + 2, *z.shape[1:], dtype=z.dtype)
    out[1:-1] = z
    out[1:-1][0] += 0  # a write through a view, which changes nothing
    return out.masked_fill(F.pad(mask, (1, 1)).view(-1, *[1] * (z.dim() - 1)), 0.5)


# Each takes an example and draws its constants. It returns an affine function of tensors of that shape.
OPERATIONS = {
    "scale": lambda z: lambda t, c=torch.randn(z.shape[-1]): 0.5 * t * c,
    "divide": lambda z: lambda t, c=1 + torch.rand(z.shape): (2 - t) / c,
    "shift": lambda z: lambda t, c=torch.randn(z.shape): torch.sub(c, t, alpha=2),
    "left product": lambda z: lambda t, X=torch.randn(9, len(z)): X @ t.reshape(len(t), -1),
    "right product": lambda z: lambda t, X=torch.randn(z.shape[-1], 3): t @ X,
    "linear": lambda z: lambda t, X=torch.randn(2, 5, z.shape[-1]): F.linear(X, _matrix(t) if t.dim() > 1 else t[None]),
    "sparse product": lambda z: lambda t, X=_sparse(8, len(_matrix(z))): torch.sparse.mm(X.to(t.dtype), _matrix(t)),
    "einsum": lambda z: lambda t, X=torch.randn(6, 2, len(z)): torch.einsum("nad,dk->kna", X, t.reshape(len(t), -1)),
    "batched": lambda z: lambda t, X=torch.randn(len(_matrix(z)), 4, _matrix(z).shape[1]): X @ _matrix(t)[..., None],
    "broadcast sum": lambda z: lambda t, X=torch.randn(7, *z.shape): (X * t).sum(-1),
    "outer difference": lambda z: lambda t: t.flatten()[:4, None] - t.flatten()[-3:],
    "index": lambda z: lambda t, i=torch.randint(len(z), (2, 8)): t[i[0]] - 0.5 * t[i[1]],
    "mask": lambda z: lambda t, m=(torch.arange(z.numel()) % 3 == 0).view(z.shape): t[m],
    "gather": lambda z: lambda t, i=torch.randint(z.shape[-1], z.shape): t.gather(-1, i),
    "embedding": lambda z: lambda t, i=torch.randint(len(_matrix(z)), (6, 2)): F.embedding(i, _matrix(t)).sum(1),
    "cat": lambda z: lambda t, c=torch.randn(z.shape): torch.cat([t, c, -t.flip(0)]),
    "stack": lambda z: lambda t: torch.stack([t, t.roll(1, 0)], -1).mean(0, keepdim=True),
    "diff": lambda z: lambda t: F.pad(t, (1, 1), value=0.3).diff(n=2),
    "centre": lambda z: lambda t: t - 0.5 * t.mean(),
    "cumsum": lambda z: lambda t: t.cumsum(0),
    "transpose": lambda z: lambda t: _matrix(t).T.contiguous().tril(1),
    "where": lambda z: lambda t, m=torch.rand(z.shape) < 0.7: torch.where(m, t, 1.0),
    "assign": lambda z: lambda t, m=torch.rand(len(z)) < 0.3: _assigned(t, m),
    "in place": lambda z: lambda t, c=torch.randn(z.shape): (t + c).mul_(2).add_(t),
    "index_add": lambda z: lambda t, i=torch.randint(3, (len(z),)): t.new_ones(3, *t.shape[1:]).index_add(0, i, t),
    "scatter_add": lambda z: lambda t, i=torch.randint(len(z), z.shape): t.scatter_add(0, i, 2 * t),
    "kernel": lambda z: lambda t, k=torch.randn(2, 1, 3, 2): F.conv2d(_image(t), k, padding=2, stride=(2, 1))[0],
    "transposed kernel": lambda z: lambda t, k=torch.randn(1, 1, 2, 3): F.conv_transpose2d(_image(t), k, stride=2)[0],
    "filter": lambda z: (
        lambda t, s=torch.randn(2, 1, 12): F.conv1d(s, t.flatten()[None, None, :4], t.flatten()[:1], dilation=2)
    ),
    "pool": lambda z: lambda t: F.avg_pool2d(F.pad(_image(t), (1, 1, 1, 1), mode="replicate"), 2)[0, 0],
    "enlarge": lambda z: lambda t: F.interpolate(_image(t), scale_factor=1.5, mode="bilinear")[0, 0],
    "fft": lambda z: lambda t: torch.view_as_real(torch.fft.fft(t.flatten())),
}


def _labels(z):
    return torch.rand(z.shape).round()


def _classes(z):
    return torch.randint(_matrix(z).shape[1], (len(_matrix(z)),))


LOSSES = {
    "squares": lambda z: lambda t, y=torch.randn(z.shape): F.mse_loss(t, y),
    "norm": lambda z: lambda t, c=torch.rand(z.shape): (c * t).norm() ** 2 + t.sum(),
    "logits": lambda z: lambda t, y=_labels(z), c=torch.rand(z.shape): F.binary_cross_entropy_with_logits(t, y, c),
    "soft logits": lambda z: lambda t, y=torch.rand(z.shape): (F.softplus(t, threshold=99) - y * t).sum(),
    "logsigmoids": lambda z: lambda t, y=_labels(z): -(y * F.logsigmoid(t) + (1 - y) * F.logsigmoid(-t)).mean(),
    "poisson": lambda z: lambda t, y=_labels(z): F.poisson_nll_loss(t / 8, y),
    "huber": lambda z: lambda t, y=torch.randn(z.shape): F.huber_loss(t, y, delta=5.0),
    "two-sided": lambda z: lambda t: ((t / 8).exp() + (-t / 9).exp()).mean(),
    "total variation": lambda z: lambda t: (t**2 + t.roll(1, 0) ** 2 + 0.1).sqrt().sum(),
    "group norm": lambda z: lambda t: (t.square().sum(0) + 1).sqrt().mean(),
    "classes": lambda z: lambda t, y=_classes(z): F.cross_entropy(_matrix(t), y),
    "smoothed classes": lambda z: lambda t, y=_classes(z): F.cross_entropy(_matrix(t), y, label_smoothing=0.2),
    "logsumexp": lambda z: lambda t: t.logsumexp(0).sum() - t.mean(),
    "partial likelihood": lambda z: lambda t: (t.logcumsumexp(0) - t).mean(),
    "ratios": lambda z: (
        lambda t, i=torch.randint(z.numel(), (9, 3)): (t.flatten() / 4).exp()[i].sum(1).square().log().mean()
    ),
    "nested": lambda z: lambda t: F.softplus(t.flatten().logsumexp(0), threshold=99) + (t / 8).exp().sum().log(),
    "quadratic form": lambda z: (
        lambda t, B=torch.randn(len(_matrix(z)), 3): torch.trace(_matrix(t).T @ (B @ B.T) @ _matrix(t))
    ),
}
MOST_ENTRIES = 400


def chain(seed):
    """A description, the shapes of the parameters, and a strongly convex loss of them."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    shapes = [rng.choice([(5,), (4, 3), (2, 3, 2), (6, 1)]) for _ in range(rng.randint(1, 2))]
    terms, words = [], []
    for _ in range(rng.randint(1, 3)):
        which = rng.randrange(len(shapes))
        z, steps = torch.randn(shapes[which]), []
        for name in rng.choices(list(OPERATIONS), k=rng.randint(0, 4)):
            operation = OPERATIONS[name](z)
            if 2 <= (result := operation(z)).numel() <= MOST_ENTRIES:
                z, steps = result, [*steps, operation]
                words.append(name)
        words.append(name := rng.choice(list(LOSSES)))
        terms.append((which, steps, rng.random() < 0.4, LOSSES[name](z)))

    def loss(*parameters):
        total = 0.1 * sum(p.square().sum() for p in parameters)
        for which, steps, biased, top in terms:
            z = parameters[which]
            for operation in steps:
                z = operation(z)
            total = total + top(z + parameters[-1].flatten()[0] if biased else z)
        return total

    return ", ".join(words), shapes, loss
