# Light smoothing of 8-bit photographs, by the textbook form of Perona-Malik (central differences).
# It leaves pixel-sized checkerboards, so prefer "denoise" unless you are reproducing a result.
method: {name: perona-malik, stencil: central}
conductance: {function: exponential, k: 50}
schedule: {iterations: 3, dt: 0.25}
image: {spacing: 0.7}
