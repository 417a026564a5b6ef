from adaptax._methods import *
