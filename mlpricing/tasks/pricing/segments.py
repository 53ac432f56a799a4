"""The run's `data.segments`: every row against a price that was fitted without it."""

from mlpricing.data.accounting.carried import segment_values
from mlpricing.evaluation.pricing.held_out_rows import priced_batches
from mlpricing.evaluation.production.segments import Segment, SegmentSums
from mlpricing.premium.controls import with_fitted_levels
from mlpricing.tasks.pricing.fitting import RankedModels
from mlpricing.tasks.pricing.reading import PricingInputs


def learn_segments(inputs: PricingInputs) -> list[Segment]:
    """Find the levels of each segment, and refuse a column that there is not."""
    experiment = inputs.experiment
    rows = inputs.prepared.rows
    if not experiment.data.segments:
        return []
    values = segment_values(rows.connection, rows.source, experiment.data, rows.columns)
    return [Segment.learn(rows, name, own, experiment.min_members) for name, own in values.items()]


def sum_segments(inputs: PricingInputs, ranking: RankedModels) -> list[SegmentSums]:
    """Sum training rows at their out-of-fold prices, and test rows at those that scored them."""
    labels = [model.spec.label for model in ranking.models]
    found = [SegmentSums(segment, labels) for segment in learn_segments(inputs)]
    if not found:
        return []
    folded = {model.spec.label: model.out_of_fold for model in ranking.models}
    sides = [(inputs.training.rows, folded)]
    if tested := ranking.tested.prices:
        rows = with_fitted_levels(inputs.prepared.test, inputs.training.template)
        sides.append((rows, {label: [tested[label]] for label in labels}))
    columns = {sums.segment.name: sums.segment.sql for sums in found}
    for batch in priced_batches(sides, columns):
        expected = {label: price * batch.exposure for label, price in batch.prices.items()}
        unit = None if inputs.experiment.cv.group is None else batch.unit
        for sums in found:
            place = batch.columns[sums.segment.name]
            sums.add(batch.member, place, batch.exposure, batch.cost, expected, unit)
    return found
