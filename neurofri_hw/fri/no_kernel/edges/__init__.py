"""Steps of a light on a camera: bursts, their learned responses, and the likeliest delay of each."""
