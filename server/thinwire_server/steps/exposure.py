"""What each step may do in a masked run. A step that is not declared here is refused."""

import enum


class Exposure(enum.Enum):
    # Its reply is visible, and holds shapes, labels or keys. No later sum depends on it.
    VISIBLE = enum.auto()
    # It changes what later sums mean, so masks are bound to it. Its reply holds no values.
    SETTING = enum.auto()
    # Every matrix of its reply is a term of a sum, and is masked. The reply holds nothing else.
    SUM = enum.auto()
    # Its reply would show a site's own part.
    UNMASKABLE = enum.auto()


_STEPS = {
    Exposure.VISIBLE: """
        Open ListColumns ListRows ListRowHints SampleSpellings ShowSpelling OfferKey Close
        ListText ListGrid KeepModel
    """,
    Exposure.SETTING: """
        Place Standardise Fold Keep Arrange ApplyRecipe AssignRows KeepWeights MapToFeatures
    """,
    Exposure.SUM: """
        AgreeKeys Resend ColumnSums Multiply Extend Correct Tally TallyLabels SumFeatures
        ScatterFeatures SumClusters SurveyColumns FitWeights Gram Magnitudes Batch
    """,
    Exposure.UNMASKABLE: """
        Moments Survey Coreset Examine Triangle DrawVectors RegressVectors FetchColumns FitColumns
        FetchRows MultiplyColumns MultiplyRowGram NonNegativeTriangle
        GroupRows MoveCentres WeighCounts DrawKeys LookUpKeys
        FindDiagonal SketchSquare FetchLandmarks MapToLandmarks RowCoordinates
        DrawLandmarks AddLandmarks MultiplyFactor
        NormalEquations CountWords CountPairs MultiplyPairs KeepVectors WriteScores
        PickRows WeighResiduals WeighShare DrawRows FetchDrawnRows FactorInSpan CombineRows
    """,
}
# By the name of the step's message.
DECLARED = {name: exposure for exposure, names in _STEPS.items() for name in names.split()}
