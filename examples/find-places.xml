<?xml version="1.0" encoding="UTF-8"?>
<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/">
  <Body>
    <FindPlaces xmlns="urn:example:places">
      <south>48.8</south>
      <west>2.3</west>
      <north>48.9</north>
      <east>2.4</east>
    </FindPlaces>
  </Body>
</Envelope>
