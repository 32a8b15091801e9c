# Synthetic speech, made on the spot.
name: demo
