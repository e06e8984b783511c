"""What every fit can share: the noise, variable projection, the error of a shape, and the tests."""
