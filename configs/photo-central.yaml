# A light touch for 8-bit photographs, on the central-difference stencil of the textbooks.
# It leaves pixel-sized checkerboards, so prefer "denoise" unless you are reproducing a result.
method: {name: perona-malik, stencil: central}
conductance: {function: exponential, k: 50}
schedule: {iterations: 3, dt: 0.25}
image: {spacing: 0.7}
