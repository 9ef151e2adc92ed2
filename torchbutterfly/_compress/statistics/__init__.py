"""What calibration measures of each layer, and the streams of batches that show it."""
