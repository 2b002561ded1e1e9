"""`receive()`: the channel and the data together. docs/data.md has the method."""

from hil_receiver.estimators.reception.arguments import ReceiveOptions, read_reception
from hil_receiver.estimators.reception.result import Reception

__all__ = ["RECEIVING_METHOD", "ReceiveOptions", "Reception", "read_reception"]

RECEIVING_METHOD = "adaptive"
