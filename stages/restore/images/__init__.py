"""The FITS images: their pixels, their headers, and the writing of both."""
