"""Draws the pictures of the examples, into the current folder."""

from matplotlib.figure import Figure


def save_fields(name, points, triangles, fields):
    """The first two fields share one colour scale."""
    figure, target = Figure(figsize=(10, 3), layout="constrained"), next(iter(fields.values()))
    for k, (axes, title) in enumerate(zip(figure.subplots(1, 3), fields, strict=True)):
        size = abs(fields[title] if k == 2 else target).max()
        style = {"shading": "gouraud", "cmap": "RdBu_r", "vmin": -size, "vmax": size}
        figure.colorbar(axes.tripcolor(*points, triangles.T, fields[title], **style))
        axes.set(title=title, aspect="equal", facecolor="0.8")
    figure.savefig(name, dpi=80)
    print(f"Saved {name}")


def save_design(name, density):
    """Material is black. The first axis of `density` runs to the right, and the second upwards."""
    figure = Figure(figsize=(9, 1.6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(density.T, cmap="gray_r", vmin=0, vmax=1, origin="lower")
    axes.set_axis_off()
    figure.savefig(name, dpi=80)
    print(f"Saved {name}")


def save_curves(name, xlabel, panels):
    """`panels` maps each title to a pair: the values on the x axis, and the curves by label."""
    figure = Figure(figsize=(4 * len(panels), 3), layout="constrained")
    for k, (title, (t, curves)) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), k + 1, title=title, xlabel=xlabel)
        for label, values in curves.items():
            axes.plot(t, values, label=label)
        axes.legend()
    figure.savefig(name, dpi=80)
    print(f"Saved {name}")


def save_fit(name, t, data, curve, errors, amounts, deviations):
    """The data with the fitted curve and its band, and the parameters with their error bars."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    left.plot(t, data, ".", color="0.5")
    left.plot(t, curve)
    left.fill_between(t, curve - 2 * errors, curve + 2 * errors, alpha=0.4)
    left.set(xlabel="Time", title="The fit, within two standard errors")
    right.bar(list(amounts), list(amounts.values()), yerr=2 * deviations, capsize=4)
    right.set(title="Shares")
    figure.savefig(name, dpi=80)
    print(f"Saved {name}")


def save_plan(name, t, supply, demand, plan):
    """The two distributions, and how much the plan moves from each place to each other."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.fill_between(t, supply, alpha=0.6, label="Supply")
    left.fill_between(t, demand, alpha=0.6, label="Demand")
    left.set(xlabel="Place", yticks=[])
    left.legend()
    right.imshow(plan.T, cmap="magma_r", origin="lower", extent=(0, 1, 0, 1))
    right.set(xlabel="From", ylabel="To", title="The plan")
    figure.savefig(name, dpi=80)
    print(f"Saved {name}")
