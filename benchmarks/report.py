"""The tables and pictures of docs/results.md, from the runs that quality.py has recorded.

Usage: report.py
"""

import cases
import numpy as np
from quality import PEERS, VARIANTS, arrays_of, best, recorded

from asi_firedrake.results.plot import plot_fields
from asi_firedrake.results.quantity import Quantity

IMAGES = cases.ROOT / "docs" / "images"
PICTURES = {
    "five-paper": "five_inclusions",
    "salt-paper": "salt",
    "seg": "seg",
    "bp": "bp",
    "marmousi": "marmousi",
    "sigsbee": "sigsbee",
}


def cell(run):
    return (
        ""
        if run is None
        else f"{run['error']:.2%} ({run['factorisations']}, {run['seconds']:.0f} s)"
    )


def row(*cells):
    print("| " + " | ".join(cells) + " |")


def picture(case, name):
    ours = best(case, "asi")
    arrays, speed = (
        np.load(arrays_of(ours)),
        Quantity.chosen(None, None, True, None if "five" in case else "km"),
    )
    fields = {"truth": arrays["truth"], f"ASI: error {ours['error']:.1%}": arrays["medium"]}
    fields = {title: speed.of(values) for title, values in fields.items()}
    axes = arrays["arr_0"], arrays["arr_1"]
    # With a margin, or the least departure from a uniform background would have its own colour.
    least, greatest = np.nanmin(fields["truth"]), np.nanmax(fields["truth"])
    limits = least - 0.04 * (greatest - least), greatest + 0.04 * (greatest - least)
    plot_fields(IMAGES / f"{name}.png", axes, fields, speed.label, speed.length_unit, limits)


def main():
    names = list(dict.fromkeys(run["case"] for run in recorded() if run["method"] == "asi"))
    row("case", "start", "ASI", *PEERS)
    for name in (name for name in names if not name.startswith("random")):
        runs = [best(name, method) for method in ("asi", *PEERS)]
        row(name, f"{runs[0]['start']:.1%}", *map(cell, runs))
        if name in PICTURES:
            picture(name, PICTURES[name])

    row("case", "`Spectral`", "`Guided`", "error", "time", "in the modes")
    for name in names:
        if (ours := best(name, "asi")) and (guided := best(name, "guided")):
            ratios = (f"{ours[key] / guided[key]:.2f}" for key in ("error", "seconds"))
            row(name, cell(ours), cell(guided), *ratios, f"{ours['in_modes']:.0%}")

    row("noise", "start", "ASI", "TV", "ASI better", "worst ASI over its start")
    for noise in (0, 5, 20, 40):
        media = [name for name in names if name.startswith("random") and name.endswith(f"-{noise}")]
        if not (media := [name for name in media if best(name, "tv")]):
            continue
        start, ours, tv = np.array(
            [
                [best(n, "asi")["start"], best(n, "asi")["error"], best(n, "tv")["error"]]
                for n in media
            ]
        ).T
        medians = (f"{np.median(errors):.2%}" for errors in (start, ours, tv))
        row(
            f"{noise}%",
            *medians,
            f"{(ours < tv).sum()} of {len(media)}",
            f"{(ours / start).max():.2f}",
        )

    ablated = [name for name in names if any(best(name, one) for one in VARIANTS if one != "asi")]
    row("variant", *ablated)
    for method in VARIANTS:
        row(method, *(cell(best(name, method)) for name in ablated))


if __name__ == "__main__":
    main()
