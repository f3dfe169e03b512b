from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

def read_terms(symbols: NDArray[np.uint8], underlying_of: Callable[[bytes], bytes]) -> bytearray:
    """A row of TERMS for each row of 21 bytes. `underlying_of` is given an option's root, with its padding.

    A stock is its own underlying, and an option that has not been listed yet has none. What is not known is zero.
    """
