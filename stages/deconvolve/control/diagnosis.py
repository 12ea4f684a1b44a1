def explain_excess(*a):
    return ""
