name: anisotile
display_name: anisotile
categories: [Image Processing, IO]
contributions:
  commands:
    - id: anisotile.get_reader
      title: Open with anisotile
      python_name: anisotile.plugin.reader:get_reader
    - id: anisotile.denoise
      title: Denoise the view
      python_name: anisotile.plugin.widget:DenoiseWidget
  readers:
    - command: anisotile.get_reader
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.svs", "*.ndpi", "*.scn", "*.qptiff", "*.lsm", "*.ome", "*.zarr",
        "*.czi", "*.nd2", "*.lif", "*.lof", "*.ims", "*.h5", "*.hdf5", "*.xml", "*.nc", "*.nc4", "*.cdf",
        "*.mrc", "*.mrcs", "*.rec", "*.st", "*.ali", "*.map", "*.gz", "*.npy",
        "*.png", "*.jpg", "*.jpeg", "*.pgm", "*.ppm", "*.pnm", "*.pbm", "*.bmp", "*.gif", "*.webp",
        "*.vrt", "*.jp2", "*.j2k", "*.img", "*.ntf", "*.hdr", "*.raw", "*.bil", "*.bip", "*.bsq", "*.dat", "*.index",
        # napari matches a URL as it is, and that may have a query, a suffix in capitals, or none.
        "*://*",
      ]
  widgets:
    - command: anisotile.denoise
      display_name: Denoise
