from jaxlqr.pretraining.bases.pretrain import pretrain as pretrain  # FORWARD
