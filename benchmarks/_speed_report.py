"""The speed benchmarks' Markdown tables and figure."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch

Figures = dict[str, Any]
Results = dict[tuple[str, ...], Figures]

SAMPLERS = {
    "auto": '`sampler="auto"`',
    "paper": '`sampler="paper"`',
    "numpyro": "NumPyro NUTS",
    "nutpie": "PyMC with nutpie",
    "gibbs": "`ShrinkageGibbs`",
    "nuts": "NUTS",
}
COLOURS = {"auto": "#0072B2", "paper": "#56B4E9", "numpyro": "#E69F00", "nutpie": "#009E73"}
NOTE = (
    "† The run is too short to trust (R-hat above 1.05, an ESS below 100, or fewer draws than warm-up). "
    "Short runs flatter, so read its ESS as an upper bound, and a ratio to it as a lower bound."
)


def _table(rows: Sequence[dict[str, str]]) -> str:
    if not rows:
        return ""
    header = f"| {' | '.join(rows[0])} |\n{'| --- ' * len(rows[0])}|\n"
    return header + "".join(f"| {' | '.join(row.values())} |\n" for row in rows) + "\n"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _too_short(run: Figures) -> bool:
    return run["rhat"] > 1.05 or run["ess"] < 100 or not run["warmed_up"]


def _rate(run: Figures, kind: str = "ess") -> float:
    return run[kind] / run["seconds"]


def _ratio(run: Figures, rivals: Sequence[Figures]) -> str:
    if not rivals:
        return ""
    best = max(rivals, key=_rate)
    sign = {(False, False): "", (False, True): "≥ ", (True, False): "≤ ", (True, True): "≈ "}
    return f"{sign[_too_short(run), _too_short(best)]}{_number(_rate(run) / _rate(best))} ×"


def rates(results: Results) -> str:
    """A row for each run. The worst ESS per second of `fit` is set against the better tuned NUTS's."""
    rows = []
    gaussian = results.get(("gaussian", "auto")) or results.get(("normal", "gibbs"))
    for (name, sampler), run in results.items():
        rivals = [results[name, rival] for rival in ("numpyro", "nutpie") if (name, rival) in results]
        mark = " †" * _too_short(run)
        rows.append(
            {
                "Problem": f"`{name}`",
                "Sampler": SAMPLERS.get(sampler, sampler),
                "Draws": f"{run['draws']:,}",
                "CPU s": f"{run['seconds']:.1f}",
                "ESS/s, β": _number(_rate(run, "beta_ess")) + mark,
                "ESS/s, all": _number(_rate(run)) + mark,
                "R-hat": f"{run['rhat']:.3f}",
                "Divergences": str(run.get("divergences", "")),
                "a_local, 5%": f"{run['low_shape']:.2g}",
                "Against NUTS": _ratio(run, rivals) if sampler in ("auto", "paper") else "",
                "Share of the Gaussian's": _number(_rate(run) / _rate(gaussian)) if gaussian else "",
            }
        )
    rows = [{name: text for name, text in row.items() if any(each[name] for each in rows)} for row in rows]
    return _table(rows) + NOTE * any(map(_too_short, results.values()))


def defaults(results: Results) -> str:
    converged, waits = [], []
    for key, found in results.items():
        if fits := found.get("fits"):
            passed = sum(fit["rhat"] <= 1.01 and fit["ess"] >= 400 for fit in fits)
            converged.append(
                {
                    "Workload": f"`{key[0]}`",
                    "Seeds with R-hat ≤ 1.01 and ESS ≥ 400": f"{passed} of {len(fits)}",
                    "Largest R-hat": f"{max(fit['rhat'] for fit in fits):.3f}",
                    "Least ESS": _number(min(fit["ess"] for fit in fits)),
                }
            )
    if start := results.get(("start",)):
        labels = {
            "first": "First in a process, with import and compilation",
            "next": "The next",
            "cached": "First in a process, with JAX's persistent cache warm",
        }
        waits = [
            {
                f"Default fit of `concentrated`, {start['cores']} cores": label,
                "Wall s": f"{start[case]['wall']:.1f}",
                "CPU s": f"{start[case]['cpu']:.1f}",
            }
            for case, label in labels.items()
        ]
    return _table(converged) + _table(waits)


def growth(results: Results) -> str:
    sweeps, floors = [], []
    for (sampler, *size), found in results.items():
        row = {name: f"{int(n):,}" for name, n in zip(("Rows", "Columns", "Groups"), size, strict=True)}
        row[f"Sweep of {SAMPLERS[sampler]}, ms"] = f"{1e3 * found['sweep']:.3g}"
        if sampler == "auto":
            peak = f"{found['peak_bytes'] / 1e6:,.0f}"
            sweeps.append(row | {"Solver": found["solver"], "Peak memory of the process, MB": peak})
        else:
            bare = {f"{name.title()}, ms": f"{1e3 * found[name]:.3g}" for name in ("product", "cholesky")}
            ratio = found["sweep"] / (found["product"] + found["cholesky"])
            floors.append(row | bare | {"Sweep over their sum": f"{ratio:.2f}"})
    return _table(sweeps) + _table(floors)


TABLES: dict[str, Callable[[Results], str]] = {
    "peers": rates,
    "forms": rates,
    "priors": rates,
    "families": rates,
    "wide_families": rates,
    "composed": rates,
    "slow": rates,
    "defaults": defaults,
    "growth": growth,
}


def draw_peers(results: Results, path: Path) -> None:
    """Dots and not bars, because the axis is logarithmic."""
    names = list(dict.fromkeys(name for name, _ in results))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, kind, title in zip(
        axes, ("beta_ess", "ess"), ("Worst coefficient", "Worst variable"), strict=True
    ):
        for (name, sampler), run in results.items():
            height = names.index(name) + 0.14 * (list(COLOURS).index(sampler) - 1.5)
            style = {"marker": "<", "mfc": "white"} if _too_short(run) else {"marker": "o"}
            ax.plot(_rate(run, kind), height, color=COLOURS[sampler], ms=7, **style)
        ax.set(xscale="log", title=title, xlabel="Effective draws per second on one core")
        ax.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
        for line in range(1, len(names)):
            ax.axhline(line - 0.5, color="0.85", lw=0.8)
        ax.grid(axis="x", color="0.92")
    handles = [Patch(color=colour, label=SAMPLERS[name].strip("`")) for name, colour in COLOURS.items()]
    handles += axes[0].plot([], [], "<", color="0.3", mfc="white", label="upper bound: run too short")
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=130, bbox_inches="tight")
