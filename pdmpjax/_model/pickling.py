"""Pickling what holds a lambda or a local class, as a process pool must."""

import copy
import pickle
from typing import Any, NamedTuple

import cloudpickle
from jaxtyping import PyTree


class Portable:
    """A mixin that pickles its fields through cloudpickle if `pickle` refuses them."""

    def __getstate__(self) -> Any:
        return _State(type(self)._pickled(self))  # a bound method is slow to make

    def _pickled(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, state: PyTree) -> None:
        vars(self).update(state.fields if isinstance(state, _State) else state)


class _State(NamedTuple):
    fields: dict[str, Any]

    def __deepcopy__(self, memo: dict) -> dict:
        return copy.deepcopy(self.fields, memo)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        try:
            pickle.dumps(self.fields, 5, buffer_callback=lambda _: None)
        except (pickle.PicklingError, AttributeError, TypeError):
            return pickle.loads, (cloudpickle.dumps(self.fields),)
        return dict, (self.fields,)
