apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ringway}
