# Straightens outlines and shrinks specks whatever their contrast, as before a segmentation.
# To remove specks up to a radius of r pixels, set schedule.time to r² / 2.
method: curvature
schedule: {time: 2}
