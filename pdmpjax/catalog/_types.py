"""What the catalog's methods return."""

from jaxtyping import Array

State = tuple[Array | None, Array | None]
Named = dict[str, Array]
