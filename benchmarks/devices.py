"""One fit in one process and in two: each one's peak memory, and the bytes that they exchange."""

import argparse
import json
import re
import resource
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxglmm as jg
from benchmarks import processes
from benchmarks.report import machine, markdown
from jaxglmm.tiers import split

FORMULA = "y ~ x + (1 | a) + (1 | b)"
_BLOCKS = 10


def own_part(rows: int, others: int) -> pd.DataFrame:
    """20 rows for each level of a. The whole table is the same for any number of processes."""
    effects, blocks = 0.5 * np.random.default_rng(0).normal(size=others), []
    for block in range(jax.process_index(), _BLOCKS, jax.process_count()):
        rng, size = np.random.default_rng([1, block]), rows // _BLOCKS
        a, b, x = rng.integers(size // 20, size=size), rng.integers(others, size=size), rng.normal(size=size)
        eta = 0.2 + 0.5 * x + 0.7 * rng.normal(size=size // 20)[a] + effects[b]
        blocks.append(
            pd.DataFrame({"y": 1 * (rng.random(size) < expit(eta)), "x": x, "a": a * _BLOCKS + block, "b": b})
        )
    return pd.concat(blocks, ignore_index=True)


def fit_a_part(folder: Path) -> None:
    table, start = own_part(**json.loads((folder / "sizes").read_text())), time.perf_counter()
    fit = jg.fit(FORMULA, table, family="binomial", method="laplace", device=jax.devices())
    found = {
        "seconds": time.perf_counter() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    errors = np.r_[fit.se, fit.variance_components.se]
    found |= {"estimates": np.r_[fit.coef, fit.variance_components.estimate].tolist(), "se": errors.tolist()}
    (folder / f"{jax.process_count()}.{jax.process_index()}.json").write_text(json.dumps(found))


def count_bytes(folder: Path) -> None:
    """Every sum across devices is counted as it runs, by a callback that only this benchmark adds."""
    counts: Counter[str] = Counter()
    psum = jax.lax.psum

    def counted(tree: Any, axis: str) -> Any:
        size = sum(8 * np.size(leaf) for leaf in jax.tree.leaves(tree))
        jax.debug.callback(
            lambda index: counts.update({"bytes": size, "sums": 1} if index == 0 else {}),
            jax.lax.axis_index(axis),
        )
        return psum(tree, axis)

    with patch.object(split.lax, "psum", counted):
        table = own_part(**json.loads((folder / "sizes").read_text()))
        fit = jg.fit(FORMULA, table, family="binomial", method="laplace", device=jax.devices())
    print(json.dumps({"iterations": len(fit.history) - 1, **counts}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--others", type=int, default=50_000, help="levels of the second group")
    arguments = parser.parse_args()
    if not processes.can_isolate():
        raise SystemExit("This needs a network namespace, from Linux's unshare.")
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sizes").write_text(json.dumps(vars(arguments)))
        for count in (1, 2):
            if any(processes.run(f"{__spec__.name}:fit_a_part", count, folder, 3600)):
                raise SystemExit((folder / "0.log").read_text())
        table = pd.DataFrame(
            {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
        ).T
        one = table.iloc[0]
        table["/ one process"] = table["peak GB"] / one["peak GB"]
        table["estimates, s.e."] = [
            np.max(np.abs(np.subtract(own, one.estimates)) / one.se) for own in table.estimates
        ]
        print(
            markdown(table.drop(columns=["estimates", "se"]).astype(float).rename_axis("processes.index")),
            flush=True,
        )
        (folder / "sizes").write_text(json.dumps({"rows": arguments.rows // 5, "others": arguments.others}))
        processes.run(f"{__spec__.name}:count_bytes", 1, folder, 3600, devices=2)
        print(
            "\nExchanged in a fit of a fifth of the rows:",
            *re.findall(r"\{.*\}", (folder / "0.log").read_text()),
        )


if __name__ == "__main__":
    main()
