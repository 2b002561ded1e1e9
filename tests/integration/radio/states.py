"""Reads and sets an emulated board's attributes, as another program would have."""

PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"


def attribute(board, device, words):
    found = next(d for d in board.devices.values() if d.name == device)
    return found.attribute(words.split())


def leave(board, *states):
    for device, words, value in states:
        attribute(board, device, words).write(value)


def everything(board):
    """Return the value of each attribute that a client can read."""
    values = {}
    for device in board.devices.values():
        values |= {(device.name, k): a.read() for k, a in (device.attrs | device.debug).items()}
        for channel in device.channels:
            place = (device.name, channel.id, channel.output)
            values |= {(*place, k): a.read() for k, a in channel.attrs.items()}
    return values
