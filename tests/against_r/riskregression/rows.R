# The 1,546 node-positive patients of the Rotterdam tumour bank, as R's survival package has them:
# Royston and Altman (2013), BMC Medical Research Methodology 13:33. The rows are not stored here.
rows <- subset(survival::rotterdam, nodes > 0)
# Every censoring is moved by its own fraction of a day, so that no two are tied.
rows$untied <- rows$dtime + (1 - rows$death) * rows$pid / 4000
