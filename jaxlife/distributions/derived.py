"""To be deleted."""

from typing import Any

from jaxlife.distributions import composition


def recipe_of(family: Any) -> Any:
    recipe = composition.recipe_of(family)
    return recipe and (recipe.function, *recipe.arguments)
