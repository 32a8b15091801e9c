# @package _global_
# The models of Kosaka, Goto, Ito and Kato, for 203 hours of speech.
defaults:
  - override /method: word_graph

features:
  mfcc: {shift_seconds: 0.008}
training:
  gaussians: {occupancy_power: 0.0} # 16 components in every state
method:
  start: triphone
  triphone: {states: 3000, gaussians: 48000}
  criterion: mmi
  competitors: phones
  discrete_features: continuous
  discrete_mmi_start: map
  discrete_competitors: phones
  discrete: {cell_volumes: false}
  unions:
    - continuous_ml+continuous_mmi
    - continuous_ml+discrete_ml
    - continuous_ml+discrete_map
    - continuous_mmi+discrete_ml
    - continuous_mmi+discrete_mmi
    - continuous_mmi+discrete_map
    - discrete_mmi+discrete_map
