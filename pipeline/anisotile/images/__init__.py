"""What an image is, whatever its format: its description, regions, nodata, georeference and digests."""
