"""The constants of `auto`, each with its reason. docs/auto.md has the equations that they stand in.

Counts are in frames after silence weighting. They were chosen on AN4's test set, and on the dev sets of
speechocean762 and LibriSpeech. What differs from corpus to corpus is learnt in training, by spaces/trust.py.
"""

# Gaussian posteriors

# Posteriors from the model used as a UBM know no words, so they cannot reinforce a wrong first pass. That
# matters most when one hypothesis is all there is. They get this weight up to about one utterance; more
# than it costs accuracy where the first pass is informative.
MOST_UBM_WEIGHT = 0.6
UBM_FULL_COUNT = 300.0
# From here on a first pass's errors average out, and its posteriors are the sharper ones.
UBM_LAST_COUNT = 1200.0
# Gaussian selection keeps as many for a frame as Kaldi's UBM recipes do, within this log-likelihood of the best.
GSELECT_COUNT = 50
GSELECT_BEAM = 10.0
# --frame-step is lowered until it leaves this many frames, since short speech has none to spare.
FEWEST_STEPPED_FRAMES = 1000
# Lattice posteriors below this are pruned to an even sample of the same mass. Most entries are faint, and
# each costs as much as a heavy one.
LEAST_POSTERIOR = 0.7

# Large models (docs/speed.md, "Large models")

# With fewer Gaussians the search takes most of a decode's time, and with smaller mixtures a shortlist saves little.
# From the same number of Gaussians, a linear space would take over 70 MB, so the default is a tied one.
LARGE_MODEL_GAUSSIANS = 30_000
LARGE_MODEL_MIXTURE = 6
# The shares of the pdfs that are scored in full at a frame: for the decoder, and for Gaussian selection.
SHORTLIST_SHARE = 0.125
GSELECT_SHORTLIST_SHARE = 0.05

# The EM loop

# A fourth iteration changes the errors by no more than noise.
ITERATIONS = 3
# The lattices of an adapted pass are closer to the truth, so the estimate from them settles sooner.
SECOND_PASS_ITERATIONS = 2
# The transcript fixes the pdfs, so in aligning a third would gain little for a seventh of the step's time.
ALIGNING_ITERATIONS = 2
# Below this, stages 2 and 3 hardly change the Gaussian posteriors, so early iterations stop at stage 1.
STAGE_ONE_COUNT = 1000.0
# A quarter of a second. With less, an estimate is all but its prior.
FEW_FRAMES = 25.0

# Stage 1: eigenvoices

# With the weights' prior, a space this large is safe on one utterance.
NUM_EIGENVOICES = 50
# What a frame counts for against that prior, where training has not learnt it. Neighbours are far from independent.
DISCOUNT = 0.3
# Posteriors from the UBM already understate a speaker, so their frames count this many times as much.
UBM_DISCOUNT_FACTOR = 2.0

# Stage 2: the transform, under a learnt prior

# A few words cover few sounds, and the errors of their first pass do not average out. So the prior doubles its count
# at this much speech, and goes on growing below it. Half of this lets a transform learn those errors.
SHORT_SPEECH_COUNT = 1000.0
# The prior for later speech is stiff where a few words mislead, so it needs less of that. None at all costs on cv.
LATER_SHORT_SPEECH_COUNT = 500.0
# The prior's centre starts near the identity, and the climb from it is preconditioned, so few steps reach each optimum.
CENTRE_SWEEPS = 3
TRANSFORM_STEPS = 8

# Learning that prior

# A piece is an utterance, or part of a long one. A few dozen stand for a speaker, and bound the statistics' size.
PIECE_FRAMES = 1000
PIECES_A_SPEAKER = 64
# Keeps the regression from weights to transforms solvable. It is a share of an average speaker's squared weights.
HELD_OUT_RIDGE = 0.05
# This many directions give as few errors as all 1,640 do, and 100 give more.
PRIOR_DIRECTIONS = 300
# A round shape counts for this many samples, so that a small training set leaves no direction rigid.
ROUND_SAMPLES = 100
# The same in the prior for later speech, which has a sample a speaker, and only variances to learn from them.
ROUND_SPEAKERS = 10
# From two or three speakers the count is a rough guess, so it is kept within this range.
PRIOR_COUNT_RANGE = (100.0, 3000.0)

# Stage 2 under the fixed prior: for a final.ev with no learnt one, for training, and for outputs without a transform

# The prior's count with much speech: a few times what a full transform needs, and soon outweighed.
TRANSFORM_PRIOR_COUNT = 1000.0
# A few words cover few sounds, and a loose transform would fit those words and not the speaker. So below
# this much speech the prior's count grows with the square of the shortfall, down to the floor.
TRANSFORM_EASE_COUNT = 2000.0
TRANSFORM_FLOOR_COUNT = 100.0
# With no eigenvoices the prior's centre knows nothing of the speaker, and the transform has all to do. A quarter of
# this serves long utterances better, and five times as much short ones.
PRIOR_SHARE_WITHOUT_SPACE = 0.02
# Training has the right transcript, so its transforms need only this share of the prior.
TRAINING_PRIOR_SHARE = 0.25
# The prior's statistics come from this many Gaussians drawn by occupancy, so that they cost the same for any model.
TYPICAL_GAUSSIANS = 1024
# Under the prior the optimum is near, and the rows settle in far fewer sweeps than Kaldi's 40.
TRANSFORM_SWEEPS = 6

# Speaker-adaptive training

# The space of one iteration needs only each speaker's regression, which this many utterances fix.
UTTERANCES_FOR_A_REGRESSION = 10

# Stage 3: what the transform leaves

# Transformed speakers differ less, and more eigenvoices than this cost room and time for no fewer errors.
SAT_EIGENVOICES = 32
# Stage 1's means carried through the transform, and the SAT space, are two estimates of the same thing.
# With little speech they count equally.
CARRIED_SHARE = 0.5
# final.mdl's variances are of speakers whose transforms were fitted to the very frames, with the right transcript. A
# new speaker's estimated transform leaves more, and final.alimdl shows where. From 0.5 to 1 the errors hardly differ.
VARIANCE_BLEND = 0.6
# With a transcript, single Gaussians move by MAP, under this share of the transform's prior count.
MAP_PRIOR_SHARE = 0.1

# Cross-validated MAP

# The prior counts of a phone, one of its states, a pdf and a Gaussian. An error of the first pass recurs in a speaker's
# other utterances, so these are far above what a transcript would allow. Twice or a third as much gains less.
CROSS_PRIOR_COUNTS = (300.0, 200.0, 100.0, 20.0)

# Profiles

# An alignment's shortfall is how far it scores below each frame's best pdf, as a share of how far an average pdf does.
# No transcript of another sentence came below this one, on four test sets.
SURE_SHORTFALL = 0.13
# Above it, a transcript must fall short by less than this share of what it does on the speech backwards. That holds for
# any model and any noise. The right one has 0.2 to 0.5, and seldom more. Another sentence's has from 0.7 to over 1.
DECOY_SHARE = 0.7

# Widened variances

# A speaker's share of a Gaussian is taken of its frames plus a few, and is capped, since undoing a share near
# 1 would divide by nothing. The result is capped too, for Gaussians that a single speaker made.
WIDENING_EXTRA_COUNT = 5
WIDENING_MOST_SHARE = 0.8
MOST_WIDENING = 10

# Simulated speakers, and the environments that are learnt from them

# From 16 to 32 eigenvoices of environments do about equally well. They are packed in eights.
NUM_ENVIRONMENTS = 24
# A simulated speaker has about one long utterance, which fixes a regression. Each pdf is to get so many frames in all,
# within a range of speakers that bounds the time. One stretch of speech serves at most so many speakers.
SIMULATED_FRAMES = 1200
SIMULATED_FRAMES_A_PDF = 600
SIMULATED_RANGE = (200, 1200)
MOST_TWINS = 8
# The speech that they are made from: the start of each utterance that gives an excerpt, up to an hour in all.
PASSAGE_FRAMES_AN_UTTERANCE = 1500
MOST_PASSAGE_FRAMES = 400_000
FEWEST_FRAMES_TO_SIMULATE = 6000
# In frames. It holds a regression or a remainder at zero, and a pdf's change of variance at the average one.
ENVIRONMENT_PRIOR_COUNT = 30.0
# Silence changes most, and in full it would take up the directions that speech needs.
ENVIRONMENT_SILENCE_WEIGHT = 0.3

# Features of another kind than the model's. Variances and distances are in units of the model's over all speech.

# A sample of this size is quick, and stands for a data directory.
CHECKED_UTTERANCES = 20
MOST_CHECKED_FRAMES = 5000
# One second shows how the dimensions vary together, and three show how far they range.
FRAMES_FOR_A_SHAPE, FRAMES_FOR_A_MEAN = 100, 300
# The median variance along the main axes is 0.3 in loud noise, and up to 1.6 in other speech. CMVN of the variances on
# one side alone puts it at 0.005 or 200. Below the last value the frames are digital silence.
LEAST_VARIANCE, MOST_VARIANCE, CONSTANT_VARIANCE = 0.02, 4.0, 1e-6
# The largest variance is under 400 times the median in one second of speech, and over 1,000 times for filter banks.
MOST_UNEVEN_VARIANCE = 700.0
# CMVN moves the mean by 7 to 10. A model whose features had it lies within 1 of zero.
FAR_MEAN, ZERO_MEAN = 5.0, 2.0

# Voiceprints, for finding speakers (docs/speakers.md). A stored PLDA holds only for the first five values as they are.

# Neighbouring frames say the same of the speaker, and after 15 s more speech changes little.
EXCERPT_STEP = 3
MOST_EXCERPT_FRAMES = 500
# The channel is told by the usual cepstra, in these shares of the frames from the quietest up. Two bands or four do
# about as well. With none, twice as many pairs of utterances are misjudged.
CHANNEL_CEPSTRA = 13
LOUDNESS_BANDS = ((0.0, 0.15), (0.15, 0.5), (0.5, 1.0))
# A segmented space has hundreds of weights, which is more than the training sample could give covariances for.
MOST_VOICEPRINT_WEIGHTS = 64

# Learning how voiceprints vary

# The sample bounds the time that this adds to training. An excerpt of under half a second says nothing.
EXCERPTS_A_SPEAKER = 10
MOST_EXCERPTS = 1600
FEWEST_EXCERPT_FRAMES = 16
# Speakers show how their utterances vary if this share of the sample, and this many, come after a speaker's first.
FURTHER_SHARE, FEWEST_FURTHER = 0.3, 20
# With no labels, a voiceprint keeps one weight for this many utterances. With all, a few hundred are never grouped.
UTTERANCES_A_WEIGHT = 25
# The covariances move at least this far towards their diagonals, and further if the sample is small. With this few
# speakers, the one between them moves half way.
WITHIN_SMOOTHING, BETWEEN_SMOOTHING = 0.1, 0.2
FEW_SPEAKERS = 7
# In an excerpt's frames. Training picks one, and the three corpora pick from the whole range.
HALF_FRAMES_TRIED = (16.0, 32.0, 64.0, 128.0, 256.0, 512.0, 1024.0)
USUAL_HALF_FRAMES = 128.0

# Fitting the PLDA to the set that is grouped

# Two utterances of one speaker lie about 1 to 10 apart by this measure, and a louder copy far less.
COPY_DISTANCE = 0.2
COPY_NEIGHBOURS = 3
# A speaker's utterances vary a little more than the halves of one, in clean speech, in noise and on the telephone.
BEYOND_HALVES = 1.05
# The quiet frames tell the noise, which may change between a speaker's utterances. That adds this many times their
# variance. With none, a washing machine splits speakers. With the frames left out, one person alone is split.
NOISE_DRIFT = 2.0
# A round covariance counts for this many gaps: about twice a voiceprint's length.
ROUND_GAPS = 150
# A gap's square counts for at most this many times the median one. Those of ordinary speech stay below that.
LARGEST_GAP = 4.0
# Groups that were found leave out their speakers' odd utterances, so those speakers vary this much more than they show.
BEYOND_GROUPS = 1.25
# Against such groups, the covariance from the halves counts for this many utterances.
WITHIN_PRIOR_COUNT = 300.0

# Grouping

# Some speakers vary more than most, and at 1 many of them are split in two. At 0.7, speakers who have few utterances
# are joined to others.
VOICEPRINT_TRUST = 0.83
# The PLDA is too sure of itself, so the prior on the groups' sizes counts double. That keeps lone utterances apart.
SIZE_PRIOR_WEIGHT = 2.0
# Two groups stay apart if their squared distance is this many times what one speaker's would be. At 2, parts of one
# speaker stay apart. At 3, people in the same loud babble are joined.
DISTINCT_DISTANCE = 2.5
# The share of an utterance's variance that more speech does not average out, so that long speakers stay whole.
SPEAKER_DRIFT = 0.1
# The set's variance counts for this many utterances, against the scatter within the two groups.
SCATTER_PRIOR_COUNT = 3.0
