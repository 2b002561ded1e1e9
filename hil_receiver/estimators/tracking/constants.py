"""The tracker's hand-set values. They were chosen by trial on the built-in moving models."""

# The windows.
WINDOWS = (5, 12, 32)  # frames; each about 2.5 times the last, so that one is near the best length
WINDOW_ENTRIES = 2**15  # in the longest window, which bounds a frame's time
FEWEST_FRAMES = 3  # that a large channel keeps all the same, as a Doppler needs them
MOST_SPAN = 3  # usual gaps for each of a window's frames, which bounds the grid of Dopplers
TICKS = 8  # times are rounded to this many parts of the usual gap, so that frames share an axis
PRECISION_SLACK = 0.2  # weights differ by chance, so a frame may know so much less for free
CLEAN_GEOMETRY = 0.9  # with this share of the pooled fit in paths, a window needs no low rank
RESTING_LAG = 3.0  # in units of the noise; about the scatter of one frame's risk

# The blend of the frame alone, all frames pooled, and the windows.
PENALTIES = (0.3, 0.0, 0.3, 0.3, 0.3)  # in parameters: a tie goes to a channel at rest
FORGETTING = 0.8  # a frame's factor in the running means: about the shortest window's length
RISK_ENTRIES = 100  # the running risk spans at least so many entries, so longer for a small array
MOST_ALONE_SHARE = 0.5  # with more of the blend from the frame alone, Dopplers are not stated
UNHEARD_LEVERAGE = 0.3  # the most for an entry with next to no weight, which the track fills in

# A new scene: the prediction misses this much energy, in units of the noise, and a share of the
# frame's. The share allowed lies between these limits, at a multiple of what is usually missed.
INNOVATION_ENERGY = 8.0  # about what the fits' own errors give
LEAST_INNOVATION, MOST_INNOVATION, INNOVATION_FACTOR = 0.3, 0.8, 3.0

SCALE_PRECISION = 50.0  # a frame's scale against the track's is 1 ± 0.1 before the evidence
SCALE_STEP = 1.25  # the most that one round changes it by
NONLINEAR = 0.35  # above this saturation, the levels are read again with the tracked belief
# The saturation to this power is the share of a lone frame's error that no pooling removes. It
# matches the worst case: a channel at rest, with no geometry and no change of phase.
REPEATED_EXPONENT = 3
# Nearly noiseless signs hide much of some scenes. That averages out over many channels, but a track
# stays in one scene, so it gives no prediction above this saturation, at an SNR of about 15.5 dB.
MOST_PREDICTED_SATURATION = 0.9
