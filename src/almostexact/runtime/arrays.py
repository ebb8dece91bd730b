"""Names for the array types that stages hand to one another."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[Any]  # float64, but numpy's stubs lose that in bincount and linalg
Ints = NDArray[Any]  # any integer width: each array takes the narrowest that holds its values
Words = NDArray[np.uint64]
