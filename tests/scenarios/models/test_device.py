"""What every device model may rely on."""

import pytest

from peerwatt import Horizon, Resource
from peerwatt.scenarios.models.device import Device


def test_a_shared_model_cannot_read_the_keys_of_the_device_that_compiled_first():
    class Lamp(Device, frozen=True, kw_only=True):
        watts: float

        def build(self, horizon, parameters):
            return Resource([self.watts] * horizon.slots)

    with pytest.raises(TypeError, match=r"self\.watts; pass it through `parameters`"):
        Lamp(model="lamp", watts=3).resource(Horizon(2, 1.0), {})
