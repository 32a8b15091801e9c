"""Training: functions from a model and data to a better model.

``trainer`` has the training data and the passes over it. The other modules come in six groups.

- Maximum-likelihood Gaussians: ``gmm_stages`` runs from monophones to speaker-adaptive training,
  with ``gmm_initialisation``, ``tree_building`` and ``lda_mllt``.
- MMI and MPE: ``mmi_mpe_supervision`` makes the lattices, ``mmi_mpe_losses`` has the criteria, and
  ``ebw_fmpe`` trains Gaussians and feature offsets by them.
- The hybrid, which Kaldi calls a chain model: ``chain_trainer`` runs ``chain_examples``,
  ``chain_graph``, ``chain_loss`` and ``chain_updater``.
- Pretrained encoders: ``layer_probe`` chooses their layers, and ``encoder_trainer`` tunes them.
- All networks, ``letter_lm`` among them, are updated and resumed by ``network_trainer``.
- A user's own loop has ``tied_states``, ``speech_dataset``, ``lattice_free_loss``,
  ``gaussian_fine_tuning`` and ``gaussian_optimiser``.
"""
