<?xml version="1.0" encoding="UTF-8"?>
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/"
    xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema">
  <soap:Header>
    <a:Session xmlns:a="urn:auth" soap:mustUnderstand="1">s-42</a:Session>
  </soap:Header>
  <soap:Body>
    <FindPlaces xmlns="urn:places">
      <south xsi:type="xsd:double">59.5</south>
      <north xsi:type="xsd:double">60.25</north>
      <west>10.5</west>
      <east> 11 </east>
      <centre lat="59.875" lon="10.75" radius="0.25"/>
      <bbox>10.5,59.5,11,60.25</bbox>
      <polygon>59.5,10.5 60.25,10.75 59.75,11 59.25,10.625</polygon>
      <from>2024-02-28T23:30:00Z</from>
      <tolerance>1e-07</tolerance>
      <prefix>  Oslo   Sentrum </prefix>
      <kind>cafe</kind><kind>bar</kind><kind>museum</kind>
      <limit xsi:nil="true"/>
      <tile z="3" x="4" y="2"/>
      <area href="#id0"/>
    </FindPlaces>
    <multiRef id="id0"><low>1</low><high>2</high></multiRef>
  </soap:Body>
</soap:Envelope>
