"""The shapes of detections, measured without a model on plain scattered pixels."""
