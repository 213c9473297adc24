"""Python imports this at start-up, in every process below `python tests/device`."""

import device

device.install()
