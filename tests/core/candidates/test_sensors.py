"""The checks of what is said of the candidates."""

import numpy as np
import pytest

import goed_fd as goed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": ["a"]}, "1 kinds for 2 candidates"),
        ({"bias_std": [0, -1]}, "bias_std must be finite .* candidate 1"),
        ({"noise_std": [[1, 2], [0]]}, "noise_std must be finite .* candidate 1"),
        ({"noise_std": [[1, 2]] * 3}, "each of 2 candidates"),
        ({"noise_std": [[1, 2], []]}, "each of 2 candidates"),
        ({"correlation": np.ones((2, 2))}, "not positive definite"),
        ({"correlation": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"correlation": 2 * np.eye(2)}, "ones on its diagonal"),
        ({"correlation": 0.5}, "square matrix"),
        ({"kinds": ["a", "b"], "correlation": {"c": np.eye(2)}}, "no candidate is of that kind"),
    ],
)
def test_bad_instruments(options, message):
    with pytest.raises(ValueError, match=message):
        goed.Sensors([0.1, 0.2], **{"noise_std": 1} | options)
