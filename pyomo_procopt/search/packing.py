"""A model as bytes for a worker, with the parts that pickle alone refuses."""

import io
import pickle
import weakref
from typing import Any

import cloudpickle
from pyomo.common.config import UninitializedMixin
from pyomo.core.base.units_container import units


def packed(job: Any) -> bytes:
    """`pickle.loads` unpacks it."""
    parcel = io.BytesIO()
    try:
        _Packer(parcel).dump(job)
    except (TypeError, pickle.PicklingError, RecursionError) as error:
        raise ValueError(
            f"the model cannot be sent to the executor ({error}); remove what cannot be pickled "
            "from it and from its rules, or leave out the executor"
        ) from None
    return parcel.getvalue()


class _Packer(cloudpickle.Pickler):
    """Cloudpickle takes care of lambda rules, and of the classes that IDAES makes on the fly."""

    def reducer_override(self, part: Any) -> Any:
        if type(part) is weakref.ref:  # as from a state to its DerivativeVar
            return _reference, (part(),)
        if part is units:
            return _own_units, ()
        if part is vars(units).get("_pint_registry"):
            return _own_registry, ()
        if isinstance(part, UninitializedMixin):
            part._data  # noqa: B018  (this changes its class, which must not happen half-way)
        return super().reducer_override(part)


def _reference(target: Any) -> Any:
    return weakref.ref(set() if target is None else target)


def _own_units() -> Any:
    return units


def _own_registry() -> Any:
    return units.pint_registry
