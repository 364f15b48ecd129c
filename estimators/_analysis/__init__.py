"""What theta and the uniforms reach in a model: jumps, fresh draws, poles and staircases."""
