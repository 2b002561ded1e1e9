"""Names and small phrases that summaries, pages and sweeps share."""

Row = tuple[str, str]

TRAININGS = {"zc": "Zadoff-Chu", "dft": "DFT", "custom": "your own"}
MODULATIONS = {"qpsk": "QPSK", "16qam": "16-QAM"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(*parts: object) -> str:
    """Join the parts that are not empty with commas."""
    return ", ".join(str(part) for part in parts if part)


def waveform_name(ofdm: int, num_taps: int) -> str:
    """Name a payload's waveform, unless it is narrowband and has no subcarriers."""
    return f"OFDM on {counted(ofdm, 'subcarrier')}" if ofdm else "single carrier" * (num_taps > 1)
