# Straightens outlines and shrinks specks whatever their contrast, as before a segmentation.
# A disc vanishes at a time of radius² / 2.
method: curvature
schedule: {time: 2}
