"""PNG, JPEG and PNM, which hold one plane of grey or colour."""
