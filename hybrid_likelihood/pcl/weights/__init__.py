"""The weights of the pseudo-C_l estimator: which are used, their maps, and how far their spectra must go."""

from .automatic import automatic_weights as automatic_weights
from .channel_noise import ChannelNoise as ChannelNoise
from .channel_noise import Noises as Noises
from .maps import inverse_variance as inverse_variance
from .maps import weight_maps as weight_maps
from .maps import weight_name as weight_name
from .maps import with_maps as with_maps
