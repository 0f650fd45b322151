"""Effective draws per second beside NUTS, the defaults' convergence, and the growth of a sweep's cost.

    pip install -e ".[benchmarks]"
    GRASP_DATA_DIR=folder python benchmarks/speed.py     # all sections but `forms`, on a quiet machine
    python benchmarks/speed.py peers --only wide --rerun  # some rows again
    python benchmarks/speed.py --quick                    # only to see that the rows run

Sections: `peers` (against NumPyro's NUTS and PyMC with nutpie), `priors` (a hyperprior and overlap),
`families` and `wide_families` (default fits), `composed` (ShrinkageGibbs against NUTS), `defaults`, `growth`,
`slow` (hierarchies that mix slowly) and `forms` (the parametrisations that NUTS could use). Each row is kept
in results/speed/ and is not measured again unless its settings change or --rerun is given. Needs Linux or
macOS.
"""

# Only the standard library is imported here, since some rows time the imports or measure their own memory.
import argparse
import importlib
import importlib.util
import json
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
SECTIONS = ("peers", "priors", "families", "wide_families", "composed", "defaults", "growth", "slow")
WORKLOADS = ("concentrated", "distributed", "crisis", "trust", "wide")
PRIORS = ("default", "log_normal", "product")
SLOW = ("one_column_groups", "no_groups", "little_noise", "almost_no_noise")
MODELS = ("normal", "random_effects", "two_terms", "ordinal", "weibull", "beta")
FAMILIES = ("gaussian", "bernoulli", "student_t", "laplace", "binomial", "negative_binomial", "poisson")
FAMILIES += ("gamma", "ordinal", "cox", "categorical")
FORMS = [f"{a}-{b}" for a in ("sampled", "integrated") for b in ("centred", "standardised", "split")]
# The section `forms` compares them. With 2,000 columns, integrating β out costs too much for each gradient.
TALL_FORM, WIDE_FORM = "integrated-standardised", "sampled-standardised"
# Rows, columns and groups.
SIZES = [(500, 50, 5), (5000, 50, 5), (50_000, 50, 5)]
SIZES += [(200, 2000, 10), (200, 2000, 100), (200, 2000, 1000), (200, 20_000, 1000)]
PAPER_SIZES = [(200, 2000, 100), (2000, 500, 25)]


class Row(NamedTuple):
    """A call of a function of `_speed_rows`, or of `first_fits`, and the key under which it is reported."""

    key: tuple[str, ...]
    function: str
    arguments: list[Any]


def section_rows(section: str, quick: bool, patience: float) -> Iterator[Row]:
    def plan(seconds: float, warmup: int) -> list[Any]:
        return [1.0, 20] if quick else [seconds * patience, round(warmup * min(patience, 3))]

    if section == "peers":
        for name in WORKLOADS:
            for sampler in ("auto", "paper"):
                yield Row((name, sampler), "gibbs", [name, sampler, quick])
            settings = [WIDE_FORM, *plan(30, 50), 7] if name == "wide" else [TALL_FORM, *plan(20, 200), 10]
            for library in ("numpyro", "nutpie"):
                yield Row((name, library), "nuts", [name, library, *settings])
    elif section == "forms":
        for name in WORKLOADS[:4]:
            for form in FORMS:
                yield Row((name, form), "nuts", [name, "numpyro", form, *plan(8, 150), 10])
    elif section == "priors":
        for name in PRIORS:
            yield Row((name, "auto"), "prior", [name, quick])
    elif section in ("families", "wide_families"):
        wide = section == "wide_families"
        for name in FAMILIES + (() if wide else ("binomial_large", "negative_binomial_large")):
            yield Row((name, "auto"), "family", [name, wide, quick])
    elif section == "slow":
        for name in SLOW:
            yield Row((name, "auto"), "slow", [name, quick])
    elif section == "composed":
        for name in MODELS:
            # The beta's log-gammas are slow, and its warm-up alone would take the others' time.
            yield Row((name, "gibbs"), "composed", [name, "gibbs", *plan(18 if name == "beta" else 6, 500)])
            yield Row((name, "nuts"), "composed", [name, "nuts", *plan(12, 150)])
    elif section == "defaults":
        for name in WORKLOADS[:4]:
            yield Row((name, "seeds"), "seeds", [name, quick])
        yield Row(("start",), "first_fits", [quick])
    else:
        for sampler, sizes in (("auto", SIZES), ("paper", PAPER_SIZES)):
            for size in sizes:
                yield Row((sampler, *map(str, size)), "sweep", [*size, sampler, quick])


def missing(row: Row) -> str | None:
    """Why a row cannot be measured here."""
    if row.key[0] in ("crisis", "trust") and not os.environ.get("GRASP_DATA_DIR"):
        return "set GRASP_DATA_DIR as docs/data.md describes"
    if "nutpie" in row.key and not all(map(importlib.util.find_spec, ("pymc", "nutpie"))):
        return 'pip install -e ".[benchmarks]" brings PyMC and nutpie'
    return None


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def on_one_core(function: str, arguments: list[Any]) -> dict[str, Any]:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")
    sys.path.append(str(ROOT / "examples"))
    # The tables show R-hat themselves.
    warnings.filterwarnings("ignore", r"The chains have not mixed|\s*ArviZ is undergoing|.*slab")
    return getattr(importlib.import_module("_speed_rows"), function)(*arguments)


def two_fits(cache: str | None, quick: bool) -> list[dict[str, float]]:
    """What a user waits for in a new process, on all cores: the import and a fit, then another fit."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", None)
    if cache is not None:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    warnings.filterwarnings("ignore", r"The chains have not mixed|\s*ArviZ is undergoing")
    options: dict[str, Any] = {"num_warmup": 10, "num_samples": 20} if quick else {}
    times = []
    for seed in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        import grasp_numpyro as grasp

        data = grasp.simulate("concentrated")
        grasp.fit(data.X, data.y, groups=data.groups, seed=seed, progress_bar=False, **options)
        times.append({"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu})
    return times


def first_fits(quick: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        runs = []
        for folder in (None, cache, cache):
            with new_process() as process:
                runs.append(process.submit(two_fits, folder, quick).result())
    return {"first": runs[0][0], "next": runs[0][1], "cached": runs[2][0], "cores": os.cpu_count()}


def measure(row: Row, shared: ProcessPoolExecutor) -> dict[str, Any]:
    if row.function == "first_fits":
        return first_fits(*row.arguments)
    if row.function != "sweep":
        return shared.submit(on_one_core, row.function, row.arguments).result()
    with new_process() as own:  # so that the peak memory is this row's
        return own.submit(on_one_core, row.function, row.arguments).result()


def path_of(folder: Path, section: str, row: Row) -> Path:
    return folder / section / f"{'-'.join(row.key)}.json"


def stored(path: Path, row: Row) -> dict[str, Any] | None:
    saved = json.loads(path.read_text()) if path.exists() else {}
    return saved["figures"] if saved.get("arguments") == row.arguments else None


def measure_section(section: str, folder: Path, options: argparse.Namespace) -> list[str]:
    """Measure and store the rows that are asked for. Returns those that failed."""
    failed = []
    with new_process() as shared:
        for row in section_rows(section, options.quick, options.patience):
            path = path_of(folder, section, row)
            label = f"{section}/{path.stem}"
            if not any(text in label for text in options.only) or (stored(path, row) and not options.rerun):
                continue
            if reason := missing(row):
                print(f"{label}: skipped; {reason}", file=sys.stderr)
                continue
            began = time.perf_counter()
            path.unlink(missing_ok=True)
            try:
                figures = measure(row, shared)
            except Exception:  # one failure must not cost the rest of a long run
                traceback.print_exc()
                failed.append(label)
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps({"arguments": row.arguments, "figures": figures}))
            print(f"{label}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", default=SECTIONS)
    parser.add_argument("--quick", action="store_true", help="tiny runs, kept apart in results/speed-quick/")
    parser.add_argument("--only", nargs="*", default=[""], help="measure rows whose names hold one of these")
    parser.add_argument("--rerun", action="store_true", help="measure stored rows again")
    parser.add_argument("--patience", type=float, default=1.0, help="a factor on the time of timed chains")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, "forms"}:
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)} and forms")
    if not options.patience > 0:
        parser.error("--patience must be above 0")
    folder = ROOT / "results" / ("speed-quick" if options.quick else "speed")
    failed = [label for section in options.sections for label in measure_section(section, folder, options)]

    from _speed_report import TABLES, draw_peers

    for section in options.sections:
        rows = list(section_rows(section, options.quick, options.patience))
        results = {row.key: found for row in rows if (found := stored(path_of(folder, section, row), row))}
        if results:
            print(f"\n## {section}\n\n{TABLES[section](results)}")
            if section == "peers":
                whole = len(results) == len(rows) and not options.quick
                draw_peers(results, (ROOT / "docs" / "images" if whole else folder) / "speed.png")
    if failed:
        raise SystemExit(f"These rows failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
