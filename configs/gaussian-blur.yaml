# A plain Gaussian blur of sigma 1 pixel, to compare other methods with. It skips missing pixels (nodata).
# For another sigma, set schedule.time to sigma² / 2.
method: heat
schedule: {time: 0.5}
