"""Registers the transformations. The work of each is imported when it is first applied."""

from collections.abc import Callable
from typing import Any

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_procopt.dynamic import nested_integrals

nested_integrals.allow()


class _Undoable(Transformation):
    def _transform(self, model: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
        """Returns what puts the model back."""
        raise NotImplementedError

    def _apply_to(self, model: Any, **keywords: Any) -> Any:
        self._transform(model, keywords)

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        """Rules and options refer to the original, so that is transformed, copied and put back."""
        undo = self._transform(model, keywords)
        try:
            return model.clone()
        finally:
            undo()


@TransformationFactory.register(
    "procopt.collocation", doc="Discretise a pyomo.dae model by collocation on finite elements."
)
class Collocation(_Undoable):
    """Orthogonal collocation at Radau or Legendre points; docs/collocation.md has the options."""

    def _transform(self, model: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
        from pyomo_procopt.dynamic.collocation.options import Options
        from pyomo_procopt.dynamic.collocation.transform import collocate

        return collocate(model, Options.parse(keywords)).checkpoint.restore


@TransformationFactory.register(
    "procopt.multiple_shooting", doc="Parameterise a pyomo.dae model by direct multiple shooting."
)
class MultipleShooting(_Undoable):
    """An adaptive integrator between the nodes; docs/shooting.md has the options."""

    def _transform(self, model: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
        from pyomo_procopt.dynamic.shooting.options import Options
        from pyomo_procopt.dynamic.shooting.transform import shoot

        return shoot(model, Options.parse(keywords)).checkpoint.restore


@TransformationFactory.register("procopt.oed", doc="Pose an optimal experimental design problem.")
class ExperimentalDesign(_Undoable):
    """Adds the block ``oed``; docs/experimental-design.md has the options."""

    def _transform(self, model: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
        from pyomo_procopt.design.options import Options
        from pyomo_procopt.design.transform import design

        return design(model, Options.parse(keywords)).restore


@TransformationFactory.register(
    "procopt.slack_relaxation", doc="Let constraints and bounds be violated, at a price."
)
class SlackRelaxation(_Undoable):
    """docs/slack-relaxation.md has the options."""

    def _transform(self, model: Any, keywords: dict[str, Any]) -> Callable[[], Any]:
        from pyomo_procopt.dynamic.slacks.options import Options
        from pyomo_procopt.dynamic.slacks.transform import relax

        undo: Callable[[], Any] = relax(model, Options.parse(keywords)).undo
        return undo

    def _apply_to(self, model: Any, reverse: Any = None, **keywords: Any) -> Any:
        if reverse is None:
            undo = self._transform(model, keywords)
            return ReverseTransformationToken(type(self), model, [], {"undo": undo})
        if keywords or not isinstance(reverse, ReverseTransformationToken):
            raise ValueError("reverse takes what apply_to returned, and no other option beside it")
        reverse.check_token_valid(type(self), model, [])
        return reverse.reverse_dict["undo"]()
