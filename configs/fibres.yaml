# Joins up fibres, stripes and fingerprints. It also draws fibres in plain noise, so check the preview.
method: coherence-enhancing
