from .callback import JudgeCallback as JudgeCallback
from .comparison import Judge as Judge
from .run import judge_run as judge_run
from .run import pairs_to_judge as pairs_to_judge
from .settings import JudgeSettings as JudgeSettings
