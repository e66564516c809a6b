apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringway
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: ringway}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ringway}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9180"
        prometheus.io/path: /metrics
    spec:
      # Above shutdown_delay plus shutdown_timeout.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ringway}
      containers:
        - name: ringway
          # Build the Dockerfile, push it, and name it here.
          image: registry.example/ringway:0.1.0
          args: [run, --config, /etc/ringway/config.yaml]
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 2
          # Not /readyz: restarting the proxy does not bring an upstream back.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The whole directory: a file mounted by subPath is never updated.
            - {name: config, mountPath: /etc/ringway, readOnly: true}
            # `replicate` keeps large bodies here.
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: ringway}
        - name: tmp
          emptyDir: {}
