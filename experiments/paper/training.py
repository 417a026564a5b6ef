"""Training on gradients that are sampled or have kinks, beside the optimisers made for that."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random
from sklearn import datasets
from tqdm import tqdm

import adaptax
from experiments import runs

TRAINING = 1400  # The images to train on. The other 397 are held out.


class Setting(NamedTuple):
    activation: Any
    batch: int | None = None
    dropout: float = 0.0
    raw: bool = False  # Whether the pixels have units from 0.01 to 100.


SETTINGS = {
    "tanh, batches of 64": Setting(jnp.tanh, 64),
    "tanh, all rows": Setting(jnp.tanh),
    "ReLU, all rows": Setting(jax.nn.relu),
    "ReLU, batches of 64": Setting(jax.nn.relu, 64),
    "ReLU, batches of 8": Setting(jax.nn.relu, 8),
    "ReLU, all rows, dropout of 0.2": Setting(jax.nn.relu, dropout=0.2),
    "ReLU, batches of 64, raw units": Setting(jax.nn.relu, 64, raw=True),
}
OPTIMIZERS = {
    "`adaptive_hb()`": adaptax.adaptive_hb(),
    "`adaptive_auto()`": adaptax.adaptive_auto(),
    "`adam(1e-3)`": optax.adam(1e-3),
    "`adam(1e-2)`": optax.adam(1e-2),
    "`prodigy()`": optax.contrib.prodigy(),
}


def _train(setting: Setting, optimizer: Any, steps: int, key: Any) -> tuple[Any, Any]:
    """The loss on all the training images, and the share of the others that it gets wrong."""
    images, labels = datasets.load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    order, units = rng.permutation(len(labels)), 10 ** rng.uniform(-2, 2, 64) if setting.raw else 1
    images, labels = (
        jnp.asarray(images[order] / 16 * units, jnp.float32),
        jnp.asarray(labels[order]),
    )

    def logits(weights: Any, rows: Any, key: Any = None) -> Any:
        hidden = setting.activation(images[rows] @ weights[0])
        if key is not None and setting.dropout:
            kept = random.bernoulli(key, 1 - setting.dropout, hidden.shape)
            hidden = jnp.where(kept, hidden / (1 - setting.dropout), 0)
        return hidden @ weights[1]

    def loss(weights: Any, rows: Any = slice(TRAINING), key: Any = None) -> Any:
        found = logits(weights, rows, key)
        return optax.softmax_cross_entropy_with_integer_labels(found, labels[rows]).mean()

    def step(carry: Any, key: Any) -> Any:
        (weights, state), (first, second) = carry, random.split(key)
        rows: Any = slice(TRAINING)
        if setting.batch:
            rows = random.randint(first, (setting.batch,), 0, TRAINING)
        updates, state = optimizer.update(jax.grad(loss)(weights, rows, second), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    keys = random.split(key, steps + 2)
    start = tuple(
        random.normal(k, shape, jnp.float32) / shape[0] ** 0.5
        for k, shape in zip(keys[:2], [(64, 32), (32, 10)], strict=True)
    )
    (weights, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys[2:])
    held = slice(TRAINING, None)
    return loss(weights), jnp.mean(logits(weights, held).argmax(1) != labels[held])


def network(out: Path, quick: bool) -> None:
    """A 64-32-10 network on digits in float32, beside Adam and Prodigy: medians of five seeds."""
    steps, seeds, most = (30, 1, 1) if quick else (1000, 5, None)
    optimizers, rows = dict(list(OPTIMIZERS.items())[:most]), []
    for name, setting in tqdm(list(SETTINGS.items())[:most], "network"):
        row = [name]
        for optimizer in optimizers.values():
            with jax.enable_x64(False):
                run = jax.jit(functools.partial(_train, setting, optimizer, steps))
                loss, wrong = np.median([run(random.key(seed)) for seed in range(seeds)], axis=0)
            row.append(f"{loss:.0e}; {wrong:.1%}")
        rows.append(row)
    runs.table(out / "network.md", ["training loss; held-out errors", *optimizers], rows)
