"""One context and a probe: figures 2 and 10, and the preprint's 1B–C."""

import numpy as np

from torchsr.remapping import state_ratio
from torchsr.trainers.figures import new_figure
from torchsr.trainers.papers.sanders2020.lab import AUTHORS, PARTIAL, PREPRINT_ALPHA, Lab, dots, ratio_axes


def constellations(lab: Lab) -> None:
    rows = lab.draw("constellations", np.zeros((20, 4)), 0.2)
    probes, changed = lab.tensor([[[0.0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 1], [1, 1, 1, 1]]]), ("0", "1", "2", "4")
    found = {name: state_ratio(prior, rows, probes).numpy(force=True) for name, prior in lab.priors(4).items()}
    for prior, ratios in found.items():
        for name, statement, passes in (
            ("falls", "The ratio falls with each further cue that is changed.", (np.diff(ratios) < 0).all(1)),
            ("ends", "No change keeps the map, and changing all cues remaps.", (ratios[:, 0] > 0) & (ratios[:, 3] < 0)),
            ("partial", "Changing one or two cues remaps partially.", (abs(ratios[:, 1:3]) < PARTIAL).all(1)),
        ):
            lab.claim(f"2-{name}", statement, passes, list(ratios.T), prior)
    lab.table(
        "figure2", {f"{prior}: {n} changed": found[prior][:, k] for prior in found for k, n in enumerate(changed)}
    )
    figure, axes = new_figure(1, 1, 5, 3.6)
    ratio_axes(axes[0, 0], "cue constellations", "cues changed")
    dots(axes[0, 0], changed, found)
    lab.study.save_figure(
        "figure2",
        figure,
        "Figure 2. Here and below: the median and the middle 80% of animals. Grey is partial remapping.",
    )


def variability(lab: Lab) -> None:
    groups = {
        "feature 1 varies": lab.draw("tolerant", np.tile([-5, 0], (20, 1)), [2, 0.1]),
        "feature 2 varies": lab.draw("strict", np.zeros((20, 2)), [0.1, 2]),
    }
    probe, found = lab.tensor([[[1.0, 0]]]), {}
    for name, prior in lab.priors(2).items():
        found[name] = ratios = np.hstack(
            [state_ratio(prior, rows, probe).numpy(force=True) for rows in groups.values()]
        )
        statement = "A new value keeps the map only if that feature varied in training."
        lab.claim("10-variability", statement, (ratios[:, 0] > 0) & (ratios[:, 1] < 0), list(ratios.T), name)
    lab.table("figure10", {f"{prior}: {name}": found[prior][:, k] for prior in found for k, name in enumerate(groups)})
    figure, axes = new_figure(1, 2, 4.4, 3.6)
    for name, rows in groups.items():
        axes[0, 0].plot(*rows[0].cpu().T, ".", label=name)
    axes[0, 0].plot(1, 0, "kx", label="probe")
    axes[0, 0].set(title="the first animal of each group", xlabel="feature 1", ylabel="feature 2")
    axes[0, 0].legend(frameon=False)
    ratio_axes(axes[0, 1], "cue variability")
    dots(axes[0, 1], list(groups), found)
    lab.study.save_figure("figure10", figure, "Figure 10. Training sets what counts as a change.")


def generalisation(lab: Lab) -> None:
    rows, probes = lab.draw("generalisation", np.zeros((20, 2)), [1, 0.2]), lab.tensor([[[0.0, 0], [1, 0], [0, 1]]])
    columns: dict[str, np.ndarray] = {}
    for name, prior in lab.priors(2).items():
        early, late = (state_ratio(prior, rows[:, :n], probes, PREPRINT_ALPHA).numpy(force=True).T for n in (1, 20))
        lab.claim(
            "preprint1-rises",
            "The ratio at the centre rises from 1 row to 20.",
            late[0] > early[0],
            [early[0], late[0]],
            name,
        )
        lab.claim(
            "preprint1-shape",
            "After 20 rows it is more tolerant along the wide axis.",
            late[1] > late[2],
            list(late[1:]),
            name,
        )
        labels = ("centre after 1", "centre after 20", "wide axis", "narrow axis")
        columns |= {f"{name}: {label}": values for label, values in zip(labels, [early[0], *late], strict=True)}
    lab.table("preprint1", columns)
    figure, axes = new_figure(1, 2, 4.6, 3.6)
    plane = lab.tensor(np.stack(np.meshgrid(*[np.linspace(-3, 3, 61)] * 2), 2).reshape(1, -1, 2))
    for panel, count in zip(axes[0], (1, 20), strict=True):
        ratios = state_ratio(lab.priors(2)[AUTHORS], rows[:1, :count], plane, PREPRINT_ALPHA).view(61, 61).cpu()
        image = panel.imshow(ratios, cmap="RdBu", vmin=-15, vmax=15, origin="lower", extent=(-3, 3, -3, 3))
        panel.plot(*rows[0, :count].cpu().T, "kx", markersize=4)
        panel.set(title=f"after {count} row(s)", xlabel="feature 1", ylabel="feature 2")
    figure.colorbar(image, label="evidence for the same map")
    lab.study.save_figure("preprint1", figure, "The preprint's figure 1B–C, for the first animal.")
