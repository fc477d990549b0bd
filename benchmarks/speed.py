"""Whole fits against the peers: the first call beside the repeat call."""

import argparse

import pandas as pd

from benchmarks.cases import CASES
from benchmarks.packages import PEERS, measure
from benchmarks.report import machine, markdown

DEFAULT_CASES = ["verbagg", "insteval", "million", "square", "nested", "star"]


def compare(case: str, device: str, patience: float, peers: list[str], methods: list[str]) -> pd.DataFrame:
    is_normal = CASES[case].family == "gaussian"
    methods = ["laplace"] if is_normal else ["laplace", *methods]
    rows = {f"jaxglmm {method}": measure(method, case, device) for method in methods}
    timeout = patience * max(rows["jaxglmm laplace"]["first"], 10)
    for index, peer in enumerate(["lme4"] if is_normal else peers):
        # The first is the fastest on large data, and is given the time to finish.
        rows[peer] = measure(peer, case, timeout=timeout if index else 3 * timeout)
    table = pd.DataFrame(rows).T.reindex(
        columns=["first", "ratio", "repeat", "compiled", "loglik", "GB", "note"]
    )
    table["ratio"] = table["first"] / table["first"].iloc[0]
    names = {
        "first": "first call, s",
        "repeat": "repeat, s",
        "compiled": "repeat once compiled, s",
        "ratio": "first / our laplace",
        "GB": "peak GB",
    }
    return table.rename(columns=names).dropna(axis=1, how="all").rename_axis(case)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=DEFAULT_CASES, help=", ".join(DEFAULT_CASES))
    parser.add_argument("--peers", nargs="*", default=PEERS, help="for the binary cases")
    parser.add_argument("--methods", nargs="*", default=["fully_exponential", "auto"], help="beside laplace")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--patience", type=float, default=6.5, help="stop a peer after this many of our first calls"
    )
    arguments = parser.parse_args()
    print(machine())
    for case in arguments.cases:
        table = compare(case, arguments.device, arguments.patience, arguments.peers, arguments.methods)
        print("\n" + markdown(table), flush=True)


if __name__ == "__main__":
    main()
