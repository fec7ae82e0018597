"""What all problems share: data, the state equation, observations, controls and bounds."""
