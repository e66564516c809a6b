# A stand-in for your application.
apiVersion: v1
kind: Service
metadata:
  name: backend
spec:
  # Headless, so that DNS lists the pods.
  clusterIP: None
  selector: {app.kubernetes.io/name: backend}
  ports:
    # The name is the `_http` of the SRV record.
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: backend
spec:
  serviceName: backend
  replicas: 3
  # Longer than the DNS TTL of 30 s, so that ringway knows a new pod before the next one goes.
  minReadySeconds: 40
  selector:
    matchLabels: {app.kubernetes.io/name: backend}
  template:
    metadata:
      labels: {app.kubernetes.io/name: backend}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 180
      containers:
        - name: backend
          image: nginxinc/nginx-unprivileged:stable-alpine
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /, port: http}
          lifecycle:
            # Goes on serving for the DNS TTL and ringway's `drain_for`.
            preStop: {sleep: {seconds: 150}}
