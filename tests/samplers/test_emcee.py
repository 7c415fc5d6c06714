from recipes import check_means, need, run_recipe

need("emcee")


def test_recipe():
    check_means(run_recipe("emcee and other samplers")["result"])
