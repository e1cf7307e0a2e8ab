"""The reference models, rebuilt from their names.

A name such as `schwefel_d6_n400_matern52` gives the function, inputs, points and kernel, and
`_seed2` gives another replicate. Every model has inputs in the unit box and standardised outputs,
unless its maker says otherwise.
"""

from pathlib import Path

import palm
from benchmarks.models import plant, published, synthetic
from benchmarks.models.recipe import Recipe


def build(name: str, tables: Path | None = None) -> palm.PosteriorMean:
    """The model of that name. `tables` is the folder of published tables, if it needs one."""
    recipe = Recipe.named(name)
    if recipe.folder:
        from benchmarks.models import botorch  # loads torch

        return botorch.snapshot(recipe) if recipe.folder == "loops" else botorch.wide(recipe)
    if recipe.function in plant.OUTPUTS:
        return plant.margin(recipe)
    if published.needs_table(name):
        assert tables is not None
        return published.fit_table(recipe, tables)
    return synthetic.generate(recipe)
