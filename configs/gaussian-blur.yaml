# A Gaussian blur of sigma 1 pixel that respects nodata: the baseline to compare with.
# For another sigma, set the time to sigma² / 2.
method: heat
schedule: {time: 0.5}
