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
